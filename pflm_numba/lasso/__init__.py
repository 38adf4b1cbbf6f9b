"""The regularisation path over lam, and its cross-validation."""
