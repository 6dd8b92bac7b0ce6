"""Case files: a flow described in TOML. Nothing in one is ever run as code."""
