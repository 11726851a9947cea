# Whether a checkpoint belongs to this call.

# Starts the folder for this call, or refuses it if it is that of another. `call` holds the verb's
# own arguments.
claim_checkpoint <- function(checkpoint, fit, newdata, target, seed, call) {
  about <- list(
    model = model_print(fit), seed = seed, call = c(call, target_print(fit, newdata, target)),
    population = population_print(fit, newdata, target), chunk_size = as.double(newdata$chunk_rows)
  )
  manifest <- checkpoint$manifest
  if (is.null(manifest)) {
    id <- paste(basename(tempfile("")), as.double(Sys.time()))
    checkpoint$manifest <- list(format = checkpoint_format, id = id, about = about)
    return(write_kept(checkpoint$manifest, manifest_file(checkpoint$folder)))
  }
  if (manifest$format < checkpoint_format) manifest <- upgrade_checkpoint(checkpoint, about, target)
  differs <- !vapply(
    names(about), function(name) is_alike(about[[name]], manifest$about[[name]]), NA
  )
  if (any(differs)) stop_other_checkpoint(checkpoint$folder, names(about)[differs][1])
  if (!identical(manifest, checkpoint$manifest)) {
    checkpoint$manifest <- manifest
    write_kept(manifest, manifest_file(checkpoint$folder))
  }
  inform(
    paste0(
      "Going on from the checkpoint in {.file {checkpoint$folder}}",
      if (!is.null(seed)) ", with its seed {number_keys(seed)}", "."
    ),
    i = if (!is.null(newdata$stream) && is.null(manifest$content)) {
      "It has no record of the census's values, so those must be as they were."
    }
  )
}

# Format 1 took a poverty line from the survey without the census's weights, so what it computed
# from such a line is of no use. Before format 3 a replicate had only its prediction and its truth,
# so the call goes on with the `plain` bootstrap.
upgrade_checkpoint <- function(checkpoint, about, target) {
  manifest <- replace(checkpoint$manifest, "format", checkpoint_format)
  manifest$plain <- TRUE
  if (checkpoint$manifest$format == 1 && target$from_survey && !is.null(target$counting) &&
      isTRUE(manifest$about$call$from_survey)) {
    manifest$about$call$line <- about$call$line
    manifest$since <- 2L
  }
  manifest
}

# A fit that is repeated on another processor can differ in its last digits.
is_alike <- function(ours, theirs) {
  if (!identical(typeof(ours), typeof(theirs)) || length(ours) != length(theirs)) {
    return(FALSE)
  }
  if (is.list(ours)) {
    return(identical(names(ours), names(theirs)) && all(unlist(Map(is_alike, ours, theirs))))
  }
  if (!is.double(ours)) {
    return(identical(ours, theirs))
  }
  slack <- ifelse(ours == round(ours), 0, 1e-10 * abs(ours))
  isTRUE(all(ours == theirs | abs(ours - theirs) <= slack | is.na(ours) & is.na(theirs)))
}
