"""What the two systems for keyboard performances share: reading a take, running its networks, and editing its score."""

__all__: list[str] = []
