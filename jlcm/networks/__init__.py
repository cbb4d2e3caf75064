"""Pretrained networks that are no language models, and their inputs."""
