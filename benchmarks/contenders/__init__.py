"""Every contender, by name. Libraries are imported only when one of theirs is prepared."""

from benchmarks.contenders import (
    etajax_calls,
    image_peers,
    model_peers,
    regression_peers,
    signal_peers,
)

CONTENDERS = {
    contender.name: contender
    for module in (etajax_calls, image_peers, model_peers, regression_peers, signal_peers)
    for contender in module.CONTENDERS
}
