"""The configuration of pocket_workflow.py. In a folder with both, and with a datasets.json:

pocket-coffea run --cfg pocket_config.py -o output -e iterative
"""

import cloudpickle
import pocket_workflow
from pocket_coffea.lib.cut_definition import Cut
from pocket_coffea.lib.weights.common import common_weights
from pocket_coffea.parameters import defaults
from pocket_coffea.parameters.cuts import passthrough
from pocket_coffea.utils.configurator import Configurator

cloudpickle.register_pickle_by_value(pocket_workflow)  # workers then need only the installed packages

cfg = Configurator(
    workflow=pocket_workflow.FourLeptons,
    parameters=defaults.get_default_parameters(),
    datasets={"jsons": ["datasets.json"]},
    calibrators=[],
    skim=[passthrough],
    preselections=[Cut("b_veto", {}, pocket_workflow.has_no_b_jet)],
    categories={"all": [passthrough]},
    weights_classes=common_weights,
    weights={"common": {"inclusive": ["genWeight"]}},
    variations={"weights": {"common": {"inclusive": []}}},
    variables={},
)
