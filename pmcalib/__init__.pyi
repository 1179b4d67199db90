# The public names. Type checkers read this list, and so does `__init__.py` at run time.

from . import datasets as datasets
from .analysis.closure.run import closure_test as closure_test
from .analysis.diagnosis.diagnose import diagnose as diagnose
from .analysis.log_likelihood import compute_log_likelihood as compute_log_likelihood
from .analysis.map import fit_map as fit_map
from .analysis.pit import loo_pit as loo_pit
from .analysis.prediction.emulate import emulate as emulate
from .analysis.prediction.predict import predict as predict
from .analysis.sample.sample import sample as sample
from .analysis.sensitivity import sobol_indices as sobol_indices
from .analysis.site_validation import leave_one_site_out as leave_one_site_out
from .analysis.validation import cross_validate as cross_validate
from .data.ensemble import Ensemble as Ensemble
from .data.field import FieldData as FieldData
from .data.simulator import Simulator as Simulator
from .design.latin import latin_hypercube as latin_hypercube
from .design.on_site import on_site_design as on_site_design
from .design.run import run_design as run_design
from .discrepancies.basis.discrepancy import BasisDiscrepancy as BasisDiscrepancy
from .discrepancies.covariance.discrepancy import CovarianceDiscrepancy as CovarianceDiscrepancy
from .discrepancies.gasp.discrepancy import GaSP as GaSP
from .discrepancies.gasp.discrepancy import SGaSP as SGaSP
from .emulators.basis.emulator import GPEmulator as GPEmulator
from .emulators.basis.emulator import LocalGPEmulator as LocalGPEmulator
from .emulators.custom.emulator import CustomEmulator as CustomEmulator
from .emulators.nonseparable.emulator import NonseparableEmulator as NonseparableEmulator
from .emulators.on_site.emulator import OnSiteEmulator as OnSiteEmulator
from .emulators.ppgasp.emulator import PPGaSPEmulator as PPGaSPEmulator
from .emulators.storage import load_emulator as load_emulator
from .methods.flagp import flagp_model as flagp_model
from .methods.multi_source import multi_source_model as multi_source_model
from .methods.oss import oss_model as oss_model
from .methods.sgasp import sgasp_model as sgasp_model
from .methods.svdgp import svdgp_model as svdgp_model
from .model.builder import calibration_model as calibration_model
from .model.noise.options import Noise as Noise
from .plots.basis import plot_basis as plot_basis
from .plots.effects import plot_main_effects as plot_main_effects
from .plots.prediction import plot_prediction as plot_prediction
from .plots.runs import plot_runs as plot_runs
from .plots.validation import plot_validation as plot_validation
from .priors.varying import Varying as Varying
from .sequential.loop import sequential_design as sequential_design
from .sequential.propose import propose_runs as propose_runs

__version__: str
