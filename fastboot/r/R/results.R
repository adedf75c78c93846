fb_estimate <- function(design, statistics, method = NULL, ...) {
  fb$estimate(as_fastboot(design), statistics, method, ...)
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
