from msc.node import Node


class RadioNode(Node):
    pass
