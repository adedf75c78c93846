# Pairs of fastboot's figures and the survey package's, and messages with what each must say.
data(api, package = "survey")
pairs <- list()
compare <- function(name, design, method = if (!inherits(design, "svyrep.design")) fb$Linearization()) {
  ours <- suppressWarnings(fb_estimate(design, list(fb$Mean("api00"), fb$Total("api99")), method))
  theirs <- suppressWarnings(list(svymean(~api00, design), svytotal(~api99, design)))
  pairs[[name]] <<- list(c(coef(ours), SE(ours)), c(sapply(theirs, coef), sapply(theirs, SE)))
}
designs <- list(
  strata = svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
  clusters = svydesign(~dnum, weights = ~pw, data = apiclus1),
  fractions = svydesign(~dnum, fpc = ~I(0 * fpc + 0.07), data = apiclus1),
  nested = svydesign(~dnum, strata = ~stype, weights = ~pw, nest = TRUE, data = apiclus1),
  two_stages = svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2),
  ultimate = svydesign(~dnum + snum, weights = ~pw, data = apiclus2)
)
set.seed(1)
designs$jackknife <- as.svrepdesign(designs$strata, mse = TRUE)
designs$bootstrap <- as.svrepdesign(designs$clusters, "subbootstrap")
designs$typed <- svrepdesign(
  data = apiclus1, weights = ~pw, repweights = weights(as.svrepdesign(designs$clusters), "analysis"),
  type = "JK1", scale = 14 / 15
)
for (name in names(designs)) {
  compare(name, designs[[name]])
  compare(paste(name, "subset"), subset(designs[[name]], api99 > 640 & stype != "M"))
}
counts <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
compare("calibrated replicates", postStratify(as.svrepdesign(designs$clusters), ~stype, counts))
lonely <- svydesign(~1, strata = ~cname, weights = ~pw, data = apistrat)
for (policy in c("remove", "certainty", "average")) {
  before <- options(survey.lonely.psu = policy)
  compare(policy, lonely)
  options(before)
}

totals <- list(stype = table(apipop$stype), awards = tapply(apipop$snum, apipop$awards, length))
raked <- as_fastboot(designs$clusters)$rake(totals)$with_columns(z = predict(lm(api00 ~ ell, apiclus1)))
ours <- fb_estimate(raked, fb$Mean(c("api00", "z")), fb$RaoWuBootstrap(40), rng = 1)
theirs <- svymean(~api00 + z, back <- as_svrepdesign(raked, fb$RaoWuBootstrap(40), rng = 1))
pairs$exported <- list(c(vcov(ours), ours$df), c(vcov(theirs), degf(back)))
pairs$ordinal <- lapply(list(as_svrepdesign(designs$strata), designs$jackknife), function(design) {
  signif(SE(svyolr(cut(meals, 3) ~ ell, design)), 5) # it stops iterating early
})
two <- fb$TwoPhase(transform(apistrat, in2 = snum %% 2 == 0), phase2 = "in2", weights = "pw")
back <- as_svrepdesign(two, fb$Jackknife())
pairs$phases <- list(SE(fb_estimate(two, fb$Mean("api00"), fb$Jackknife())), SE(svymean(~api00, back)))
by_number <- fb$Survey(transform(apistrat, k = yr.rnd == "Yes", j = snum %% 2), weights = "pw")
known <- list(k = table(rep(c(FALSE, TRUE), c(5000, 1000))), j = c("0" = 2500, "1" = 3500))
pairs$levels <- list(coef(fb_estimate(by_number$rake(known), fb$Total(c("k", "j")))), c(1000, 3500))

high <- subset(designs$strata, api00 > 700)
own <- high$variables
ours <- as_fastboot(high)$with_columns(z = own$api99)$where(own$awards == "Yes")
pairs$own_rows <- list(
  c(SE(fb_estimate(ours, fb$Mean("z"), fb$Linearization())), nrow(fb$influence(high, fb$Mean("api00")))),
  c(SE(svymean(~api99, subset(high, awards == "Yes"))), nrow(own))
)
long <- transform(apiclus1, id = 2020000000000000 + as.integer(factor(dnum)), all = Inf)
compare("long labels", svydesign(~id, weights = ~pw, fpc = ~all, data = long))
coded <- data.frame(days = as.difftime(c(3, 1, 8, 4), units = "days"))
coded$y <- structure(c(1, 2, 9, 98), na_values = 9, na_range = c(90, 99), class = "haven_labelled")
asked <- list(fb$Mean(c("y", "days"), dropna = TRUE), fb$CDF("days", quantile(1:5, 0.5)))
pairs$coded <- list(summary(fb_estimate(fb$Survey(coded), asked))$estimate, c(1.5, 4, 0.5))

said <- function(code) tryCatch(code, condition = function(x) paste(class(x)[1], conditionMessage(x)))
doubtful <- function() fb_estimate(designs$strata, fb$Quantile("api00", 0.5), fb$Jackknife())
invisible(said(doubtful()))
messages <- list(
  "fastboot_warning Jackknife" = said(doubtful()),
  "fastboot_error There is no column 'api0'. Did you" = said(fb_estimate(designs$strata, fb$Mean("api0"))),
  "$calibrate" = said(as_fastboot(postStratify(designs$clusters, ~stype, counts))),
  "pps" = said(as_fastboot(svydesign(~1, fpc = ~I(1 / pw), pps = "brewer", data = apistrat))),
  "fb$TwoPhase" = said(as_fastboot(twophase(list(~1, ~1), subset = ~I(snum > 900), data = apistrat))),
  "200 values for 73 rows" = said(as_fastboot(high)$with_columns(z = apistrat$api99)),
  "value labels" = said(fb_estimate(fb$Survey(coded), fb$Regression("days", "y", dropna = TRUE))),
  "then subset" = said(as_svrepdesign(high)),
  "of one sample" = said(fb$combine(lapply(list(a = high, b = designs$strata), fb_estimate, fb$Mean("api00")))),
  "withReplicates" = said(fb$Custom(mean, "api00"))
)
design <- fb$Survey(apistrat, weights = "pw", strata = "stype")
invisible(fb_estimate(design, fb$Mean("api00")))
sent <- names(.subset2(design, "frames")[[1]]$table$`_data`)
found <- list(pairs = lapply(pairs, lapply, as.numeric), messages = messages, sent = sent)
