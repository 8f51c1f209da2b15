"""The interfaces for models and schemes, and the schemes that suit any diffusion."""
