# Seconds for a 500-replicate bootstrap mean of apistrat, from the data frame to the result in R.
# Run from the repository's root: FASTBOOT_PYTHON=.venv/bin/python Rscript benchmarks/from_r.R
suppressMessages(library(survey))
data(api)

page <- readLines("docs/r.md")
fences <- grep("^```", page)
eval(parse(text = page[(fences[1] + 1):(fences[2] - 1)])) # the manual's recipe

engines <- list(
  survey = function() {
    design <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
    found <- svymean(~api00, as.svrepdesign(design, "subbootstrap", replicates = 500))
    c(coef(found), SE(found))
  },
  fastboot = function() {
    columns <- as_columns(apistrat[c("stype", "pw", "api00")])
    design <- fb$Survey(columns, strata = "stype", weights = "pw")
    method <- fb$RaoWuBootstrap(500L)
    found <- from_result(fb$estimate(design, fb$Mean("api00"), method, rng = 1L, threads = 1L))
    c(found$estimate, found$se)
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
