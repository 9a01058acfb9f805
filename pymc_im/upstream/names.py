"""The names by which we recognise operations and transforms.

Names serve where imports would not, since classes move to other modules between versions.
"""

from enum import StrEnum
from typing import Any


class Ops(StrEnum):
    """Class names of operations."""

    Abs = "Abs"
    Add = "Add"
    AdvancedIncSubtensor = "AdvancedIncSubtensor"
    AdvancedIncSubtensor1 = "AdvancedIncSubtensor1"
    AdvancedSubtensor = "AdvancedSubtensor"
    AdvancedSubtensor1 = "AdvancedSubtensor1"
    All = "All"
    Alloc = "Alloc"
    AllocDiag = "AllocDiag"
    AllocEmpty = "AllocEmpty"
    AND = "AND"
    ARange = "ARange"
    Argmax = "Argmax"
    BetaRV = "BetaRV"
    Cast = "Cast"
    Ceil = "Ceil"
    Cholesky = "Cholesky"
    CholeskySolve = "CholeskySolve"
    Clip = "Clip"
    CumOp = "CumOp"
    DeepCopyOp = "DeepCopyOp"
    Det = "Det"
    DimShuffle = "DimShuffle"
    DiracDeltaRV = "DiracDeltaRV"
    DiscreteUniformRV = "DiscreteUniformRV"
    DisconnectedGrad = "DisconnectedGrad"
    Dot = "Dot"
    Einsum = "Einsum"
    EQ = "EQ"
    Erf = "Erf"
    Erfc = "Erfc"
    Erfcx = "Erfcx"
    Exp = "Exp"
    Expm1 = "Expm1"
    ExponentialRV = "ExponentialRV"
    ExtractDiag = "ExtractDiag"
    Eye = "Eye"
    FlatRV = "FlatRV"
    Floor = "Floor"
    GammaLn = "GammaLn"
    GE = "GE"
    GT = "GT"
    HalfFlatRV = "HalfFlatRV"
    HalfNormalRV = "HalfNormalRV"
    Identity = "Identity"
    IfElse = "IfElse"
    IncSubtensor = "IncSubtensor"
    IntDiv = "IntDiv"
    Invert = "Invert"
    IsInf = "IsInf"
    IsNan = "IsNan"
    Join = "Join"
    LaplaceRV = "LaplaceRV"
    LE = "LE"
    Log = "Log"
    Log1mexp = "Log1mexp"
    Log1p = "Log1p"
    LogisticRV = "LogisticRV"
    LogSoftmax = "LogSoftmax"
    LT = "LT"
    MakeSlice = "MakeSlice"
    MakeVector = "MakeVector"
    MatrixInverse = "MatrixInverse"
    Maximum = "Maximum"
    Minimum = "Minimum"
    Mod = "Mod"
    Mul = "Mul"
    MvNormalRV = "MvNormalRV"
    Neg = "Neg"
    NEQ = "NEQ"
    Nonzero = "Nonzero"
    NormalRV = "NormalRV"
    OR = "OR"
    PolyGamma = "PolyGamma"
    Psi = "Psi"
    Reciprocal = "Reciprocal"
    Repeat = "Repeat"
    Reshape = "Reshape"
    RoundHalfAwayFromZero = "RoundHalfAwayFromZero"
    RoundHalfToEven = "RoundHalfToEven"
    ScalarFromTensor = "ScalarFromTensor"
    ScalarLoop = "ScalarLoop"
    BetaInc = "BetaInc"
    GammaInc = "GammaInc"
    GammaIncC = "GammaIncC"
    Scan = "Scan"
    Second = "Second"
    Shape = "Shape"
    Shape_i = "Shape_i"
    Sigmoid = "Sigmoid"
    Sign = "Sign"
    SLogDet = "SLogDet"
    Softmax = "Softmax"
    SoftmaxGrad = "SoftmaxGrad"
    Softplus = "Softplus"
    Solve = "Solve"
    SolveTriangular = "SolveTriangular"
    SpecifyShape = "SpecifyShape"
    Split = "Split"
    Sqrt = "Sqrt"
    StructuredDot = "StructuredDot"
    StudentTRV = "StudentTRV"
    Sub = "Sub"
    Subtensor = "Subtensor"
    Sum = "Sum"
    Switch = "Switch"
    Tanh = "Tanh"
    TensorFromScalar = "TensorFromScalar"
    TriGamma = "TriGamma"
    TrueDiv = "TrueDiv"
    Trunc = "Trunc"
    UniformRV = "UniformRV"
    Unique = "Unique"
    ViewOp = "ViewOp"
    XOR = "XOR"


ONLY_IN_PYTENSOR_2 = Ops.AdvancedIncSubtensor1, Ops.AdvancedSubtensor1, Ops.SoftmaxGrad
SHAPES = Ops.Shape, Ops.Shape_i
READS = (Ops.Subtensor, Ops.AdvancedSubtensor, Ops.AdvancedSubtensor1)
WRITES = (Ops.IncSubtensor, Ops.AdvancedIncSubtensor, Ops.AdvancedIncSubtensor1)
ADDITIONS = Ops.Add, Ops.Sub
JOINS = Ops.Join, Ops.MakeVector
UNCHANGING = Ops.Identity, Ops.ViewOp, Ops.DeepCopyOp, Ops.SpecifyShape
# These only move the elements of their first input about.
MOVES = Ops.DimShuffle, Ops.Reshape, Ops.Alloc, Ops.Repeat, Ops.SpecifyShape, Ops.ViewOp, *READS


class Kinds(StrEnum):
    """What the class names of a family of PyMC's operations have in common."""

    Censored = "Censored"
    Minibatch = "Minibatch"
    Mixture = "Mixture"
    RandomWalk = "RandomWalk"
    Simulator = "Simulator"
    Truncated = "Truncated"
    ZeroSum = "ZeroSum"


class Transforms(StrEnum):
    """The `name` of PyMC's transforms."""

    CHOLESKY_COV_PACKED = "cholesky-cov-packed"
    CIRCULAR = "circular"
    INTERVAL = "interval"
    LOG = "log"
    LOG_EXP_M1 = "log_exp_m1"
    LOGODDS = "logodds"
    ORDERED = "ordered"
    SIMPLEX = "simplex"
    SUMTO1 = "sumto1"
    ZEROSUM = "zerosum"


def op_name(op: Any) -> str:
    return type(op).__name__
