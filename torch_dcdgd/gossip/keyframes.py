"""Key frames: neighbors swap their parameters losslessly, and rebuild the pull from them."""

from ..transport.network import Network
from ..transport.payloads import chunks, require_finite, swap_number
from ..transport.transfer import Move, Transfer
from ..weights.tensors import checksum
from .exchange import Exchange
from .state import GossipState


def rebuild_pull(state: GossipState, exchange: Exchange, network: Network) -> None:
    """Set p = x and s = sum_j W_ij (p_j - p_i) over live links. Every neighbor must call it."""
    state.adopt_parameters(network.peers)
    state.clear_correction()  # it must sum to zero over the ranks that are left
    own = checksum(state.public)
    theirs = swap_number(network, own)
    differing = [rank for rank in theirs if theirs[rank] != own]

    publics, pulls = list(chunks(state.public)), list(chunks(state.pull))
    shares = {rank: list(chunks(share)) for rank, share in state.shares.kept.items()}
    transfer = Transfer(network, "Swapping key frames", state.public)
    send, receive, sent = Move((), differing), Move(differing, ()), 0
    for index, (public, pull) in enumerate(zip(publics, pulls, strict=True)):
        # A lead of half a window covers the way there, and the neighbor's lead the way back.
        while sent < min(index + transfer.window(differing) // 2, len(publics)):
            if sent > index and transfer.choose([send, receive]) is receive:
                break
            transfer.send(differing, publics[sent])
            sent += 1
        for rank, vector in transfer.receive(differing, public).items():
            with network.blaming(rank):
                require_finite(vector)
            distance, weight = vector - public, exchange.weights[pull.dtype][rank]
            pull.add_(distance, alpha=weight)
            if rank in shares:
                shares[rank][index].add_(distance, alpha=weight)
        transfer.progress.advance(public.nbytes)
    transfer.finish()
    exchange.restart(own, theirs)
