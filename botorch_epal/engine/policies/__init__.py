"""Which designs to evaluate next. No policy bears on whether a certificate is true."""
