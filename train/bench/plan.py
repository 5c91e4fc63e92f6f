"""Which methods and settings the study compares."""

from bench.methods import DDP, Alone, DecentDP, Gossip, LocalSGD, Method, PowerSGD

# The headline has no time to search: these rates won the MLP study's search on validation data.
HEADLINE: dict[Method, float] = {
    DDP(): 0.1,
    PowerSGD(2): 0.05,
    PowerSGD(4): 0.1,
    LocalSGD(300): 0.05,
    Gossip(1): 0.1,
    Gossip(4): 0.1,
    Gossip(8): 0.1,
}

_DDP_FAMILY = (DDP(), DDP(fp16=True), PowerSGD(1), PowerSGD(2), PowerSGD(4))
_UNCOMPRESSED = Gossip(compressed=False)

MLP_PEERS: tuple[Method, ...] = (
    *_DDP_FAMILY,
    LocalSGD(50),
    LocalSGD(150),
    LocalSGD(300),
    DecentDP("ring"),  # on four hosts, its exponential graph is the same one
    _UNCOMPRESSED,
)
MLP_SETTINGS = Gossip(1), Gossip(4), Gossip(8), Gossip(16), Gossip(4, delay=2), Gossip(4, delay=4)
MLP_OURS = (*MLP_SETTINGS, Gossip(6), Gossip(8, delay=2))
MLP_METHODS: tuple[Method, ...] = (*MLP_PEERS, *MLP_OURS, Alone())
CONFIRMED: tuple[Method, ...] = tuple(method for method in HEADLINE if method != DDP())

SKEWED_METHODS: tuple[Method, ...] = (DDP(), Gossip(1))

# Each period is set so that the graph sends about as many bytes as the ring.
TRANSFORMER_GRAPHS = (
    Gossip(2),
    Gossip(5, topology="exponential"),
    Gossip(6, topology="complete"),
)
TRANSFORMER_METHODS: tuple[Method, ...] = (
    *_DDP_FAMILY,
    LocalSGD(10),
    LocalSGD(50),
    DecentDP("one-peer-exp"),
    _UNCOMPRESSED,
    Gossip(1),
    *TRANSFORMER_GRAPHS,
)
