"""Whether a certificate can be trusted: model checks, the audit, caveats and the stopping rule."""
