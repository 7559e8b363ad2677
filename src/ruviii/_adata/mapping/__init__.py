"""New samples, made and adjusted as a recipe made its reference."""
