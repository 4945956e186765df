"""What several algorithms share: their options, their models and their searches."""
