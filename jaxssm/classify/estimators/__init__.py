"""The classifiers, and the base that they share."""

from jaxssm.classify.estimators._classifier import Classifier
from jaxssm.classify.estimators._filter_bank import FilterBankICA
from jaxssm.classify.estimators._hmm import HMMClassifier
from jaxssm.classify.estimators._ica import GenerativeICA
from jaxssm.classify.estimators._iohmm import IOHMMClassifier
from jaxssm.classify.estimators._signals import Population
from jaxssm.classify.estimators._state_space import StateSpaceClassifier
