# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Channels, queues, trees and intern stores that are shared with BPF programs.

This wraps libkarena. A call that fails raises OSError with the library's message.
Any object can be used from any thread or signal handler; one that has been closed raises
ValueError.
"""

from ._channel import Channel, ChannelOptions, Publisher
from ._heap import Heap, Section, Stall
from ._message import Message
from ._node import Broadcast, Node
from ._objects import ObjectInfo, objects
from ._queue import Consumer, Item, Queue
from ._structure import InternStore, Structure
from ._subscriber import Loss, Position, Subscriber, SubscriberOptions
from ._tree import Tree
from ._type import Type

__all__ = [
    "Broadcast", "Channel", "ChannelOptions", "Consumer", "Heap", "InternStore", "Item", "Loss",
    "Message", "Node", "ObjectInfo", "Position", "Publisher", "Queue", "Section", "Stall",
    "Structure", "Subscriber", "SubscriberOptions", "Tree", "Type", "objects",
]
