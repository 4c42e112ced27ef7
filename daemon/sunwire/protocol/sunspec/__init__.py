"""SunSpec models as the official definitions lay them out."""
