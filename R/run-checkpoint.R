# A folder that keeps the result of each finished task: see docs/architecture.md for its files.
#
# A call is a fixed sequence of steps, each a run_tasks(), so a step is known by its number.

# Raise this whenever a released call's steps or their results change, and give those steps the new
# number as their `since`, unless upgrade_checkpoint() lets the call go on in its earlier way.
checkpoint_format <- 3L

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

# A call can have one step `apart` from the sequence, numbered 0, which moves no other's number.
next_step <- function(checkpoint, name, count, since, apart) {
  if (!is.null(checkpoint)) {
    apart <- apart && is.null(checkpoint$had_apart)
    if (apart) checkpoint$had_apart <- TRUE
    if (!apart) skip_step(checkpoint)
    list(
      folder = checkpoint$folder, id = checkpoint$manifest$id,
      number = if (apart) 0L else checkpoint$steps, name = name, count = count,
      since = max(since, checkpoint$manifest$since)
    )
  }
}

# Also stands for a step that only an earlier format had.
skip_step <- function(checkpoint) {
  if (!is.null(checkpoint)) checkpoint$steps <- checkpoint$steps + 1L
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

# Of a list of columns, whatever the order of the rows. Their levels and value labels count too.
checksum <- function(columns) {
  columns <- Filter(function(values) {
    typeof(values) %in% c("logical", "integer", "double", "character")
  }, unclass(columns))
  if (!is.null(names(columns))) columns <- unname(columns[text_order(names(columns))])
  meanings <- as.character(unlist(lapply(columns, function(values) {
    own <- attributes(values)
    c(own$levels, own$labels, names(own$labels), own$na_values, own$na_range)
  })))
  c(
    .Call(ffi_checksum, lapply(columns, unclass)),
    .Call(ffi_checksum, list(meanings, seq_along(meanings)))
  )
}

# Ties the checkpoint to the values of a streamed census, which are known once it has been read.
claim_content <- function(checkpoint, content) {
  if (is.null(checkpoint) || identical(checkpoint$manifest$content, content)) {
    return(invisible())
  }
  if (!is.null(checkpoint$manifest$content)) stop_other_checkpoint(checkpoint$folder, "population")
  checkpoint$manifest$content <- content
  write_kept(checkpoint$manifest, manifest_file(checkpoint$folder))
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
