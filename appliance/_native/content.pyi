GTUBE: str

class Content:
    size: int
    sha256: str
    has_gtube: bool
