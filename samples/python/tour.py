# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
import asyncio

import karena

# A topic. BPF programs can publish on it too, under the name "demo/alerts".
with karena.Node("sensor", "demo") as sensor, karena.Node("viewer", "demo") as viewer:
    alerts = viewer.subscribe("alerts", on_loss=print)
    sensor.advertise("alerts").publish(b"disk full")
    for message in alerts.iterate(timeout=0.1):
        print(message.seq, message.data)

    # A mailbox, read in asyncio.
    inbox = viewer.mailbox()
    sensor.connect("viewer").publish(b"hello")
    print(asyncio.run(inbox.receive_async(timeout=5)).data)

# A heap. Making one takes CAP_BPF; karena.Heap(name) opens a loader's.
with karena.Heap("demo", size=1 << 20) as heap:
    ports = heap.tree("ports")
    for port in 443, 22, 8080, 443:
        ports.add(port)
    print(dict(ports.range(0, 1024)))
