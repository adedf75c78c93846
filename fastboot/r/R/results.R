fb_estimate <- function(design, statistics, method = NULL, ...) {
  fb$estimate(design, statistics, method, ...)
}

coef.fastboot_result <- function(object, ...) setNames(object$estimate, object$labels)

SE.fastboot_result <- function(object, ...) setNames(object$se, object$labels)

vcov.fastboot_result <- function(object, ...) {
  structure(object$cov, dimnames = rep(list(object$labels), 2))
}

confint.fastboot_result <- function(object, parm, level = 0.95, ...) {
  limits <- do.call(cbind, object$confidence_interval(level, ...))
  dimnames(limits) <- list(object$labels, paste(signif(50 + c(-50, 50) * level, 4), "%"))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

as.data.frame.fastboot_result <- function(x, row.names = NULL, optional = FALSE, ...) {
  arguments <- list(...)
  arguments$stringsAsFactors <- NULL # which data.frame() passes on
  do.call(x$to_frame, arguments)
}

summary.fastboot_result <- function(object, ...) as.data.frame(object, ...)

# Each conversion makes a new table, so Python cannot tell that two results share their sample.
refuse_one_sample <- function(frames) {
  for (k in seq_along(frames)) for (other in frames[seq_len(k - 1)]) {
    one <- frames[[k]]
    own <- lapply(list(one, other), function(x) grep("^<", names(x$columns), value = TRUE, invert = TRUE))
    may_overlap <- (one$is_subset || other$is_subset) && identical(own[[1]], own[[2]])
    if (may_overlap || identical(one$columns, other$columns)) {
      stop("These results may be of one sample, and so not independent. For one sample, use `by`. ",
           "For several, convert each whole design, and use $where for subset.", call. = FALSE)
    }
  }
}
