"""The entry points. Each checks its options, opens a source of rows and calls a model."""
