"""The stages' records as messages between the nodes, and the handover of keyframes."""
