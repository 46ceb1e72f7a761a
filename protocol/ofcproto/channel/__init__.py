"""A channel carries byte streams and datagrams in both directions, over one or more circuits.

`connector` and `acceptor` are the clients that hold channels. `channel` is one end of one, with
its `states` and `events`. Data passes from `stream` through `multiplexer` (or from `datagrams`) to
a `subflow`, when `send_budget` allows. `acks` and `retransmission` repair losses.
"""
