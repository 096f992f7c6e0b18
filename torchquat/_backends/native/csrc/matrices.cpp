// The entry points on matrices, as one unit, so that each template is compiled once.
#include "entries/factorizations.h"
#include "entries/layer.h"
#include "entries/passes.h"
#include "entries/products.h"
#include "entries/selection.h"
#include "entries/systems.h"
