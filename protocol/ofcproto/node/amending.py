"""The daemon's part of `ofc set`: it finds a local flow, and checks a change against the file."""

from msgspec import structs

from ofcproto.errors import InputError, quote, suggest
from ofcproto.names import fold, is_service
from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.node.policy import Policy
from ofcproto.wire.messages import Amend, Amendment, Refusal


def check_amendment(
    amend: Amend, circuits: CircuitTable, policy: Policy, now: float
) -> Amendment | Refusal:
    """Nothing changes here. The flow's process registers again once it has taken the change."""
    try:
        circuit = _find(amend.flow, circuits)
        assert circuit.flow
        request = amend.change.applied_to(circuit.flow.request)
        wish, wish_note = policy.grant(request, False, now)
        _, class_note = policy.grant_class(request, None, now)
        if is_service(request.port) and class_note and amend.change.traffic_class:
            raise InputError(class_note)
    except InputError as error:
        return Refusal("bad_request", str(error))
    # The far node's cap refuses nothing. It holds the flow, as it does a new one.
    held = structs.replace(request, weight=wish.weight, min_rate_bps=wish.min_rate_bps)
    note = wish_note if is_service(request.port) else f"{class_note} {wish_note}".strip()
    return Amendment(held, request == circuit.flow.request, circuit.traffic_class, note)


def _find(name: str, circuits: CircuitTable) -> Circuit:
    live = [circuit for circuit in circuits.values() if not circuit.closed]
    named = [circuit for circuit in live if str(circuit.number) == name] or [
        circuit for circuit in live if fold(circuit.route.flow) == fold(name)
    ]
    # A flow with several paths has a circuit for each.
    local = {circuit.flow.request.circuit: circuit for circuit in named if circuit.flow}
    if len(local) == 1:
        return local.popitem()[1]
    if local:
        raise InputError(
            f"{len(local)} flows are called {quote(name)}. "
            f"Give the circuit of one instead: {quote(sorted(local))}."
        )
    if named:
        origin = quote(named[0].route.hops[0])
        raise InputError(f"the flow {quote(name)} starts at node {origin}. Run ofc set there.")
    names = (circuit.route.flow for circuit in live if circuit.flow)
    raise InputError(f"no flow that starts here is called {quote(name)}. {suggest(name, names)}")
