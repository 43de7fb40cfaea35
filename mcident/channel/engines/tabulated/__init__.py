"""The default engine: the open tube from tables that serve every D and v0."""
