# To and from the designs of the survey package.

refuse <- function(what, remedy) stop("as_fastboot cannot carry ", what, ". ", remedy, call. = FALSE)

as_fastboot <- function(design, ...) {
  if (inherits(design, "fastboot_object")) return(design)
  if (inherits(design, c("twophase", "twophase2"))) refuse("two phases", "Use fb$TwoPhase.")
  if (inherits(design, "pps") || isTRUE(design[["pps"]])) {
    refuse("pps", 'Use fb$Survey with probability and sampling = "pps".')
  }
  if (!inherits(design, c("survey.design2", "svyrep.design")) || is.null(design$variables)) {
    refuse(paste("a", class(design)[1]), "Declare the design on a data frame, with fb$Survey.")
  }
  if (inherits(design, "svyrep.design")) return(from_replicates(design, ...))
  if (!is.null(design$postStrata)) {
    refuse("a calibration", paste(
      "Convert the design as it was before, then use its $calibrate, $rake or $poststratify,",
      "so that every replicate is calibrated too."
    ))
  }
  from_stages(design, ...)
}

is_subset <- function(design) any(grepl("^subset", all.names(design$call)))

from_replicates <- function(design, ...) {
  data <- as.data.frame(design$variables)
  data[["<weight>"]] <- unlist(weights(design, "sampling"), use.names = FALSE)
  if (is_subset(design)) attr(data, "rows of a subset") <- nrow(data)
  # Only a scale that someone typed needs checking, and a small subset would fail the checks.
  is_typed <- any(grepl("^svrepdesign", all.names(design$call)))
  declared <- list(
    data = data, weights = "<weight>", replicates = unname(as.matrix(weights(design, "analysis"))),
    scale = design$scale, rscales = unname(design$rscales),
    df = min(survey::degf(design), design[["fastboot_df"]]),
    center = if (isTRUE(design$mse)) "estimate" else "mean", trust = !is_typed
  )
  do.call(fb$ReplicateWeights, utils::modifyList(declared, list(...)))
}

from_stages <- function(design, ...) {
  sizes <- design$fpc$popsize
  is_first_only <- is.null(sizes) || isTRUE(getOption("survey.ultimate.cluster"))
  stages <- if (is_first_only) 1 else seq_len(ncol(design$cluster))
  number <- function(x) match(x, unique(x))
  code <- function(above, labels) number(as.numeric(above) * length(labels) + number(labels))
  units <- matrix(number(design$strata[[1]])) # the stratum, then each stage's unit
  for (k in stages) {
    if (max(code(units[, k], design$strata[[k]])) > max(units[, k])) {
      refuse("strata within PSUs", "Set options(survey.ultimate.cluster = TRUE), and drop fpc.")
    }
    units <- cbind(units, code(units[, k], design$cluster[[k]]))
  }
  rows <- restored(units, design$fpc$sampsize)
  n <- nrow(units)
  inside <- seq_along(rows$like) <= n
  data <- as.data.frame(design$variables)
  if (length(inside) > n) data <- data[replace(rows$like, -seq_len(n), NA), , drop = FALSE]
  psu <- paste0("<unit ", stages, ">")
  size <- if (!is.null(sizes)) paste0("<size ", stages, ">")
  data[["<weight>"]] <- 1 / unname(design$prob)[rows$like]
  data[["<stratum>"]] <- design$strata[[1]][rows$like]
  for (k in stages) data[[psu[k]]] <- rows$units[, k + 1]
  for (k in seq_along(size)) data[[size[k]]] <- pmin(unname(sizes[rows$like, k]), 1e15) # for Inf
  data[["<inside>"]] <- inside
  if (!all(inside) || is_subset(design)) attr(data, "rows of a subset") <- n
  if (!all(inside) && isTRUE(getOption("survey.adjust.domain.lonely"))) {
    warning("fastboot ignores survey.adjust.domain.lonely: a domain keeps its strata's other PSUs.",
            call. = FALSE)
  }
  declared <- list(
    data = data, weights = "<weight>", strata = "<stratum>", psu = as.list(psu),
    population_size = if (length(size)) as.list(size),
    lonely_psu = getOption("survey.lonely.psu", "fail")
  )
  whole <- do.call(fb$Survey, utils::modifyList(declared, list(...)))
  if (all(inside)) whole else whole$where("<inside>")
}

# `subset` drops rows, but remembers how many units were drawn. Each lost unit gets a row again,
# `like` one beside it, because its total of 0 is part of the variance.
restored <- function(units, n_drawn) {
  like <- seq_len(nrow(units))
  for (k in seq_len(ncol(units) - 1)) {
    first <- which(!duplicated(units[, k]))
    n_left <- tabulate(units[!duplicated(units[, k + 1]), k])[units[first, k]]
    lost <- rep(first, n_drawn[like[first], k] - n_left)
    added <- units[lost, , drop = FALSE]
    added[, -seq_len(k)] <- max(units) + seq_along(lost)
    units <- rbind(units, added)
    like <- c(like, like[lost])
  }
  list(units = units, like = like)
}

as_svrepdesign <- function(design, method = NULL, ...) {
  design <- as_fastboot(design)
  if (any(vapply(.subset2(design, "frames"), function(x) !all(x$columns[["<inside>"]]), NA))) {
    stop("Weights cannot carry a subset. Convert the whole design, then subset that.", call. = FALSE)
  }
  made <- fb$replicate_weights(design, method, ...)
  source <- helper("variables", design)
  columns <- if (is.null(source$key)) list() else .subset2(design, "frames")[[source$key]]$columns
  columns[names(source$others)] <- source$others
  data <- list2DF(columns[!grepl("^<.*>$", names(columns))])[made$rows + 1, , drop = FALSE]
  found <- survey::svrepdesign(
    data = data, repweights = made$weights, weights = made$full_weights, combined.weights = TRUE,
    type = "other", scale = made$scale, rscales = made$rscales, mse = made$center == "estimate"
  )
  found$degf <- found$fastboot_df <- made$df # subset() works out the first anew
  found$call <- sys.call()
  found
}
