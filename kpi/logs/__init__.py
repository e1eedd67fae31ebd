"""Plants learned from logs. This file imports nothing, so that each stage loads only its part."""
