cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

import numpy as np

include "products.pxi"
include "sample.pxi"
include "fisher.pxi"
include "changes.pxi"
include "newton.pxi"
include "seal.pxi"
include "multinomial.pxi"
include "absorbed.pxi"
include "counts.pxi"

HAS_AVX2, HAS_AVX512 = bool(has_avx2()), bool(has_avx512())
