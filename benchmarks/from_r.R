# Seconds for a 500-replicate bootstrap mean of apistrat, from the data frame to the result in R.
# It needs the R package, which `fastboot info` says how to install.
suppressMessages(library(survey))
library(fastboot)
data(api)

engines <- list(
  survey = function() {
    design <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
    found <- svymean(~api00, as.svrepdesign(design, "subbootstrap", replicates = 500))
    c(coef(found), SE(found))
  },
  fastboot = function() {
    design <- fb$Survey(apistrat, strata = "stype", weights = "pw")
    found <- fb_estimate(design, fb$Mean("api00"), fb$RaoWuBootstrap(500), rng = 1, threads = 1)
    c(coef(found), SE(found))
  }
)

set.seed(1)
answers <- sapply(engines, function(run) unname(run()))
# Each SE has a relative Monte Carlo error of 1 / sqrt(2 * 500); allow four of their difference's.
stopifnot(abs(answers[, 1] / answers[, 2] - 1) < c(1e-10, 4 / sqrt(500)))

seconds <- function(run) {
  began <- Sys.time()
  run()
  as.numeric(Sys.time() - began, units = "secs")
}
best <- apply(replicate(15, sapply(engines, seconds)), 1, min)
cat(sprintf("%-8s %.4f s\n", names(best), best), sep = "")
