/* The nested-error model's own input. */
#include "ffi.h"

void ffi_read_nested_error(SEXP spec, sae_model *model) {
  sae_survey *survey = &model->survey;
  if (ffi_length(spec, "parent_start") > 0) {
    survey->parents = ffi_length(spec, "parent_start") - 1;
    survey->parent_start = ffi_offsets(spec, "parent_start", survey->parents, survey->m, 1);
  }
}
