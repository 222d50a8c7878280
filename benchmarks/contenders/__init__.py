"""Every contender, by name. Libraries are imported only when one of theirs is prepared."""

from benchmarks.contenders import (
    etajax_calls,
    glmnet_peer,
    image_peers,
    model_peers,
    regression_peers,
    signal_peers,
)

_MODULES = etajax_calls, glmnet_peer, image_peers, model_peers, regression_peers, signal_peers
CONTENDERS = {contender.name: contender for module in _MODULES for contender in module.CONTENDERS}
