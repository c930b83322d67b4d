"""Loop closure from geometry alone: detectors propose, and one verification decides."""
