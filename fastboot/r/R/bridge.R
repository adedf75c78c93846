# Python's objects as R's. bridge.py is the other half, and describes what crosses.

installed_with <- Sys.getenv("FASTBOOT_PYTHON") # evaluated when the package is installed
state <- new.env()

bridge <- function() {
  if (is.null(state$bridge)) {
    python <- Sys.getenv("FASTBOOT_PYTHON", installed_with)
    if (nzchar(python)) reticulate::use_python(python, required = TRUE)
    state$bridge <- reticulate::import("fastboot.r.bridge")
  }
  state$bridge
}

# `frames` are the data frames from which the object may yet want a column.
wrap <- function(object, frames = list(), class = NULL) {
  structure(list(object = object, frames = frames), class = c(class, "fastboot_object"))
}

fb <- wrap(NULL)

as_text <- function(x) as.list(enc2utf8(as.character(x)))

without_labels <- function(x) {
  values <- as.vector(unclass(x))
  limits <- attr(x, "na_range")
  is_in_range <- if (is.null(limits)) FALSE else values >= limits[1] & values <= limits[2]
  replace(values, which(is_in_range | values %in% attr(x, "na_values")), NA)
}

pack_vector <- function(x) {
  found <- list(kind = "vector", shape = as.list(dim(x)), is_factor = is.factor(x))
  found$names <- if (all(grepl("%$", names(x)))) list() else as_text(names(x)) # not quantile()'s
  found$is_labelled <- inherits(x, "haven_labelled")
  if (found$is_labelled) x <- without_labels(x)
  if (inherits(x, "difftime")) x <- as.numeric(x)
  if (inherits(x, "integer64")) {
    type <- "int64"
  } else if (is.logical(x) || is.numeric(x)) {
    type <- if (is.logical(x)) "logical" else if (is.integer(x)) "int32" else "float64"
  } else if (is.atomic(x) || inherits(x, "POSIXlt")) {
    if (!is.factor(x)) x <- factor(as.character(x), unique(as.character(x)))
    x <- factor(x, levels(x)) # addNA's level is a missing value too
    found$levels <- as_text(levels(x))
    type <- "text"
  } else {
    stop("fastboot takes no ", class(x)[1], ". Give numbers, text or names of columns.",
         call. = FALSE)
  }
  c(found, list(type = type, bytes = writeBin(as.vector(unclass(x)), raw())))
}

pack <- function(x, met) {
  if (inherits(x, c("survey.design", "svyrep.design"))) x <- as_fastboot(x)
  if (inherits(x, "fastboot_object")) {
    met$frames[names(.subset2(x, "frames"))] <- .subset2(x, "frames")
    list(kind = "object", value = .subset2(x, "object"))
  } else if (is.data.frame(x)) {
    n_own <- attr(x, "rows of a subset")
    table <- bridge()$Frame(as_text(names(x)), nrow(x), if (is.null(n_own)) nrow(x) else n_own)
    met$frames[[table$key]] <- list(table = table, columns = as.list(x), is_subset = !is.null(n_own))
    list(kind = "object", value = table)
  } else if (is.list(x) && !is.object(x)) {
    list(kind = "list", value = lapply(unname(x), pack, met), names = as_text(names(x)))
  } else if (is.function(x)) {
    stop("fastboot cannot call an R function. Use withReplicates on as_svrepdesign(design).",
         call. = FALSE)
  } else if (!is.null(x)) {
    pack_vector(x)
  }
}

unpack <- function(x, frames) {
  switch(x$kind,
    plain = x$value,
    array = {
      values <- readBin(x$bytes, x$type, prod(unlist(x$shape)))
      if (length(x$shape) > 1) array(values, unlist(x$shape)) else values
    },
    vector = {
      values <- unlist(lapply(x$value, function(each) if (is.null(each)) NA else each))
      if (is.null(x$levels)) values else factor(values, unlist(x$levels))
    },
    list = setNames(lapply(x$value, unpack, frames), unlist(x$names)),
    frame = list2DF(setNames(lapply(x$value, unpack, frames), unlist(x$names))),
    "function" = function(...) {
      invoke(wrap(x$value, frames, paste0("fastboot_", x$name)), "", list(...))
    },
    wrap(x$value, frames, paste0("fastboot_", x$kind))
  )
}

# An attribute of `self`, which is called if there are `arguments`.
invoke <- function(self, name, arguments = NULL) {
  met <- list2env(list(frames = list()))
  request <- list(pack(self, met), name, pack(arguments, met))
  if (inherits(self, "fastboot_combine")) refuse_one_sample(met$frames)
  while (length((reply <- do.call(bridge()$invoke, request))$wanted)) {
    frame <- met$frames[[reply$key]]
    for (column in unlist(reply$wanted)) {
      frame$table$receive(column, pack_vector(unname(frame$columns[[column]])))
    }
  }
  for (text in reply$warnings) warning(warningCondition(text, class = "fastboot_warning"))
  if (!is.null(reply$error)) stop(errorCondition(reply$error, class = "fastboot_error"))
  value <- unpack(reply$value, met$frames)
  if (is.null(value)) invisible() else value
}

helper <- function(name, ...) invoke(wrap(bridge()), name, list(...))

"$.fastboot_object" <- function(x, name) invoke(x, name)

"[[.fastboot_object" <- function(x, name) invoke(x, name)

.DollarNames.fastboot_object <- function(x, pattern = "") {
  grep(pattern, grep("^[^_]", invoke(x, "__dir__", list()), value = TRUE), value = TRUE)
}

print.fastboot_object <- function(x, ...) {
  writeLines(invoke(x, "__str__", list()))
  invisible(x)
}
