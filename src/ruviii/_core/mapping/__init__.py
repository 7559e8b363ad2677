"""What a reference keeps for new samples and cells, beyond its fit."""
