"""A Hugging Face Trainer that gossips instead of all-reducing. See docs/guides/transformers.md."""

from .versions import require_transformers

require_transformers()  # first, so that it explains a failed import

from .trainer import DCDGDTrainer  # noqa: E402

__all__ = ["DCDGDTrainer"]
