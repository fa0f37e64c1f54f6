GTUBE: str
