"""A whole pretrained language model, fine-tuned by the Trainer over a slow link."""
