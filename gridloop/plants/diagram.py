"""What a plant's `network_diagram` is made of."""

from gridloop.core.diagram import Diagram, DiagramBranch, DiagramBus

__all__ = ["Diagram", "DiagramBranch", "DiagramBus"]
