# Generates sample.csv, and writes R survey's figures for it to figures.json.
# Run it in this folder: Rscript make.R
suppressMessages({library(survey); library(jsonlite)})
set.seed(1)

n <- 240
psu <- rep(1:24, each = 10)
x <- round(rlnorm(n, 0, 0.4), 4)
d <- data.frame(
  row = 1:n, stratum = (psu - 1) %/% 4, pair = (psu - 1) %/% 2, psu = psu,
  w = round(runif(n, 20, 40), 2), n_psus = 10, n_rows = 25, N = 1200,
  p = round(runif(24, 0.1, 0.6), 3)[psu],
  x = x, y = round(x * rlnorm(n, 0, 0.4) * rlnorm(24, 0, 0.2)[psu], 4),
  a = sample(0:1, n, TRUE), b = sample(0:2, n, TRUE), in2 = rep(c(1, 0, 0), n / 3)
)
d$event <- rbinom(n, 1, x / (1 + x))
write.csv(d, "sample.csv", row.names = FALSE)

both <- function(found) list(estimate = I(unname(coef(found))), se = I(unname(c(unlist(SE(found))))))
clusters <- svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~n_psus, data = d)
pairs <- svydesign(~psu, strata = ~pair, weights = ~w, data = d)
jackknife <- as.svrepdesign(clusters, "JKn", mse = TRUE)
margins <- list(data.frame(a = 0:1, Freq = c(3500, 3800)), data.frame(b = 0:2, Freq = c(2400, 2500, 2400)))
totals <- c(7300, 8000)
tight <- list(epsilon = 1e-12, maxit = 500)

designs <- list(
  "linearised" = clusters,
  "two stages" = svydesign(~psu + row, strata = ~stratum, fpc = ~n_psus + n_rows, data = d),
  "brewer" = svydesign(~psu, strata = ~stratum, fpc = ~p, pps = "brewer", data = d),
  "poisson" = svydesign(~1, probs = ~p, pps = poisson_sampling(d$p), data = d),
  "jackknife" = jackknife,
  "unstratified jackknife" = as.svrepdesign(svydesign(~psu, weights = ~w, data = d), "JK1", mse = TRUE),
  "post-stratified" = postStratify(jackknife, ~b, margins[[2]]),
  "raked" = rake(jackknife, list(~a, ~b), margins, control = tight),
  "calibrated" = calibrate(jackknife, ~x, totals, compress = FALSE),
  "calibrated, linearised" = calibrate(clusters, ~x, totals),
  "logit" = calibrate(jackknife, ~x, totals, calfun = "logit", bounds = c(0.5, 2), epsilon = 1e-12,
                      compress = FALSE),
  "two phases" = twophase(list(~1, ~1), fpc = list(~N, NULL), subset = ~I(in2 == 1), data = d)
)
figures <- lapply(designs, function(design) list(
  total = both(svytotal(~y, design)),
  mean = both(svymean(~y, design)),
  ratio = both(svyratio(~y, ~x, design))
))
for (name in c("linearised", "jackknife")) {
  design <- designs[[name]]
  exact <- glm.control(1e-12, 100)
  figures[[name]] <- c(figures[[name]], list(
    domains = both(svyby(~y, ~b, design, svymean)),
    shares = both(svymean(~factor(b), design)),
    linear = both(svyglm(y ~ x, design)),
    logistic = both(svyglm(event ~ x, design, family = quasibinomial(), control = exact)),
    median = both(svyquantile(~y, design, 0.5, qrule = "math", interval.type = "mean"))
  ))
}

# Half-samples are not unique, but every balanced set gives a total the same variance. A bootstrap
# gives it on average.
figures$"half-samples" <- list(total = both(svytotal(~y, as.svrepdesign(pairs, "BRR"))))
figures$"fay" <- list(total = both(svytotal(~y, as.svrepdesign(pairs, "Fay", fay.rho = 0.5))))
plain <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
figures$"bootstrap" <- list(mean = both(svymean(~y, as.svrepdesign(plain, "subbootstrap", replicates = 20000))))

write_json(
  list(survey = as.character(packageVersion("survey")), figures = figures,
       independence = svychisq(~a + b, clusters)$p.value),
  "figures.json", digits = NA, auto_unbox = TRUE, pretty = TRUE
)
