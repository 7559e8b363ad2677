"""The mathematics, on arrays and streamed matrices. Nothing here knows AnnData or plotting."""
