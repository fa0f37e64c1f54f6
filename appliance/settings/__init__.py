"""Settings: their meaning and defaults, and the TOML file that changes them."""

from appliance.settings.load import load_settings
from appliance.settings.schema import Settings

__all__ = ["Settings", "load_settings"]
