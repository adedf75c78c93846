\name{fastboot}
\alias{fb}
\alias{fb_estimate}
\alias{as_fastboot}
\alias{as_svrepdesign}
\title{Survey variances by fastboot}
\description{
  \code{fb} holds the names of the Python package, with \code{$} for the dot. A result has
  \code{coef}, \code{SE}, \code{vcov}, \code{confint} and \code{as.data.frame}.
}
\usage{
fb
fb_estimate(design, statistics, method = NULL, ...)
as_fastboot(design, ...)
as_svrepdesign(design, method = NULL, ...)
}
\arguments{
  \item{design}{From \code{svydesign}, \code{svrepdesign} or \code{fb}.}
  \item{statistics}{One, such as \code{fb$Mean("y")}, or a list.}
  \item{method}{Such as \code{fb$Linearization()}; by default one that suits the design.}
  \item{...}{For the Python function or design, such as \code{rng = 1}.}
}
\examples{
data(api, package = "survey")
design <- fb$Survey(apistrat, strata = "stype", weights = "pw")
confint(fb_estimate(design, fb$Mean("api00")))
}
