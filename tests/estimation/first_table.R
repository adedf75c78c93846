# Prints the figures that test_first_table.py holds. Usage: Rscript first_table.R nhanes.csv
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
des <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = d)
jk <- as.svrepdesign(des, type = "JKn", mse = TRUE)
for (sex in 1:2) for (age in sort(unique(d$agecat))) {
  chosen <- !is.na(d$HI_CHOL) & d$RIAGENDR == sex & d$agecat == age
  m <- svymean(~HI_CHOL, jk[chosen, ], deff = TRUE)
  p <- coef(m)[[1]]
  n <- sum(chosen)
  # R's "beta" limits, with the cap at n that R leaves out.
  size <- min(n, p * (1 - p) / vcov(m)[[1]] * (qt(0.025, n - 1) / qt(0.025, degf(des[chosen, ])))^2)
  limits <- c(qbeta(0.025, size * p, size - size * p + 1), qbeta(0.975, size * p + 1, size - size * p))
  cat(sprintf("(%s),\n", paste(sprintf("%.12g", c(n, p, SE(m), deff(m), limits)), collapse = ", ")))
}
s <- svystandardize(jk, by = ~agecat, over = ~RIAGENDR, population = c(55901, 77670, 72816, 45364),
                    excluding.missing = ~HI_CHOL)
by_sex <- svyby(~HI_CHOL, ~RIAGENDR, subset(s, !is.na(HI_CHOL)), svymean, covmat = TRUE)
gap <- svycontrast(by_sex, c(-1, 1))
cat(sprintf("%.12g", c(coef(by_sex), SE(by_sex), coef(gap) / SE(gap))), "\n")
