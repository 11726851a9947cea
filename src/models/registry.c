#include "model.h"

#include <string.h>

extern const sae_model_type sae_fay_herriot, sae_nested_error, sae_generalised, sae_multinomial,
    sae_mixed, sae_field_model;

const sae_model_type *sae_model_named(const char *name) {
  static const sae_model_type *const types[] = {&sae_fay_herriot,
                                                &sae_nested_error,
                                                &sae_generalised,
                                                &sae_multinomial,
                                                &sae_mixed,
                                                &sae_field_model,
                                                NULL};
  for (size_t i = 0; types[i] != NULL; i++)
    if (strcmp(name, types[i]->name) == 0)
      return types[i];
  return NULL;
}

int sae_choice(const char *name, const char *const *choices) {
  for (int i = 0; choices[i] != NULL; i++)
    if (strcmp(name, choices[i]) == 0)
      return i;
  return -1;
}
