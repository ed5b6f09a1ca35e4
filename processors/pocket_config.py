"""The configuration of pocket_workflow.py. In a folder with both, and with a datasets.json:

pocket-coffea run --cfg pocket_config.py -o output -e iterative

For local files, add --ignore-grid-certificate.
"""

import cloudpickle
import pocket_workflow
from omegaconf import OmegaConf
from pocket_coffea.lib.cut_definition import Cut
from pocket_coffea.lib.weights.common import common_weights
from pocket_coffea.parameters.cuts import passthrough
from pocket_coffea.utils.configurator import Configurator

cloudpickle.register_pickle_by_value(pocket_workflow)  # workers then need only the installed packages

cfg = Configurator(
    workflow=pocket_workflow.FourLeptons,
    # Enough to run without CVMFS. An analysis starts from PocketCoffea's get_default_parameters().
    parameters=OmegaConf.create({"jets_calibration": {}, "default_nano_version": {"2018": 9}}),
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
