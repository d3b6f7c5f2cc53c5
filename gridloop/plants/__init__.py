"""The physical systems and their inputs. They alone know the truth."""
