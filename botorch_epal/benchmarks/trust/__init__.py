"""The suite that judges every change to the model or the stop."""
