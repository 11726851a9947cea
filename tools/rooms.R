# A file's prefix is its room, and a room uses only those before it in this list. Prints each use
# that goes the other way, and fails if there is any.

rooms <- list(
  "base", "input", "fit", "target", "run", "population", "engine", "table", "verb", "model",
  c("adjust", "check"), "show", "help"
)
floors <- stats::setNames(rep(seq_along(rooms), lengths(rooms)), unlist(rooms))

definitions <- do.call(rbind, lapply(list.files("R", "[.]R$"), function(file) {
  code <- as.list(parse(file.path("R", file), keep.source = FALSE))
  code <- Filter(function(line) is.call(line) && identical(line[[1]], quote(`<-`)), code)
  data.frame(
    file = rep(file, length(code)), name = vapply(code, function(line) deparse(line[[2]]), ""),
    uses = I(lapply(code, function(line) {
      suppressWarnings(codetools::findGlobals(as.function(list(line[[3]]), baseenv())))
    }))
  )
}))
room <- sub("-.*", "", definitions$file)

faults <- c(
  sprintf("%s is in no room", unique(definitions$file[!room %in% names(floors)])),
  sprintf("%s is defined twice", definitions$name[duplicated(definitions$name)])
)
for (k in which(room %in% names(floors))) {
  used <- stats::na.omit(match(definitions$uses[[k]], definitions$name))
  used <- used[which(room[used] != room[k] & floors[room[used]] >= floors[room[k]])]
  faults <- c(faults, sprintf(
    "%s: %s uses %s of %s", definitions$file[k], definitions$name[k], definitions$name[used],
    definitions$file[used]
  ))
}
writeLines(c(faults, paste(nrow(definitions), "definitions,", length(faults), "out of place")))
quit(status = as.integer(length(faults) > 0))
