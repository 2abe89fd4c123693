"""`method="paper"`: Algorithm 1 as published."""
