# A folder that keeps the result of each finished task: see docs/architecture.md for its files.
#
# A call is a fixed sequence of steps, each a run_tasks(), so a step is known by its number.

# Raise this whenever a released call's steps or their results change, and give those steps the new
# number as their `since`.
checkpoint_format <- 2L

# An environment with the `folder`, and the `manifest` that is there already, if any.
new_checkpoint <- function(folder) {
  if (is.null(folder)) {
    return(NULL)
  }
  if (!is_string(folder) || !nzchar(folder)) {
    stop_input("{.arg checkpoint} must be the path of a folder.", x = "It is {describe(folder)}.")
  }
  dir.create(folder, showWarnings = FALSE, recursive = TRUE)
  if (!dir.exists(folder) || file.access(folder, 2) != 0) {
    stop_input(
      "{.arg checkpoint} must be a folder that can be written to.", x = "{.file {folder}} is not."
    )
  }
  folder <- normalizePath(folder)
  manifest <- read_kept(manifest_file(folder))
  if (!isTRUE(manifest$format %in% seq_len(checkpoint_format)) &&
      length(list.files(folder, "^saekit-.*[.]rds$")) > 0) {
    stop_input(
      "The checkpoint in {.file {folder}} was made by a newer version of saekit, or is damaged.",
      i = "Update saekit, or name another folder."
    )
  }
  list2env(list(folder = folder, manifest = manifest, steps = 0L), parent = emptyenv())
}

manifest_file <- function(folder) {
  file.path(folder, "saekit-checkpoint.rds")
}

# NULL for a file that is absent or cannot be read.
read_kept <- function(file) {
  kept <- if (file.exists(file)) tryCatch(readRDS(file), condition = function(problem) NULL)
  if (is.list(kept)) kept
}

write_kept <- function(value, file) {
  write_whole(file, function(path) {
    withCallingHandlers(saveRDS(value, path, compress = FALSE), error = function(error) {
      stop_input("{.file {file}} cannot be written.", x = "{conditionMessage(error)}")
    })
  })
}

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
    i = if (!is.null(newdata$stream)) {
      "Finished areas are not read again, so the census must be as it was."
    }
  )
}

# Format 1 took a poverty line from the survey without the census's weights, so what it computed
# from such a line is of no use.
upgrade_checkpoint <- function(checkpoint, about, target) {
  manifest <- replace(checkpoint$manifest, "format", checkpoint_format)
  if (target$from_survey && !is.null(target$counting) && isTRUE(manifest$about$call$from_survey)) {
    manifest$about$call$line <- about$call$line
    manifest$since <- checkpoint_format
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

stop_other_checkpoint <- function(folder, what) {
  stop_saekit(
    c("saekit_error_checkpoint", "saekit_error_input"),
    c(
      "The checkpoint in {.file {folder}} is from another {what}.",
      i = "Repeat that call as it was, or name another folder."
    ),
    environment()
  )
}

next_step <- function(checkpoint, name, count, since) {
  if (!is.null(checkpoint)) {
    checkpoint$steps <- checkpoint$steps + 1L
    list(
      folder = checkpoint$folder, id = checkpoint$manifest$id, number = checkpoint$steps,
      name = name, count = count, since = max(since, checkpoint$manifest$since)
    )
  }
}

result_file <- function(step, index) {
  file.path(step$folder, sprintf("saekit-%03d-%06d.rds", step$number, index))
}

# A result that is damaged, outdated or from elsewhere is left to be computed again.
read_step <- function(step) {
  lapply(seq_len(step$count), function(index) {
    kept <- read_kept(result_file(step, index))
    if (identical(kept$id, step$id) && identical(kept$task, c(step$number, index)) &&
        (kept$format %||% 1L) >= step$since) {
      if (!identical(kept[c("name", "count")], step[c("name", "count")])) {
        stop_other_checkpoint(step$folder, "call")
      }
      kept$result
    }
  })
}

keep_result <- function(step, index, result, again = TRUE) {
  if (!is.null(step) && (again || step$since > 1 || !file.exists(result_file(step, index)))) {
    kept <- list(format = checkpoint_format, task = c(step$number, index), result = result)
    write_kept(c(step[c("id", "name", "count")], kept), result_file(step, index))
  }
  result
}

# A worker that sees the same folder writes to it at once. For others the caller does.
visible_step <- function(step) {
  if (!is.null(step) && identical(read_kept(manifest_file(step$folder))$id, step$id)) step
}
