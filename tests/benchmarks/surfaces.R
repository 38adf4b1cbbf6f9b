# For surfaces.py: fits a peer to the tables in the working folder, writes its predictions for the
# held-out rows, and prints the seconds of the fit with its summary.
arguments <- commandArgs(trailingOnly = TRUE)
term <- arguments[1]
family <- arguments[2]
k <- as.integer(arguments[3])
rows <- as.integer(arguments[4])
height <- as.integer(arguments[5])
suppressPackageStartupMessages(library(mgcv))
if (term == "fpca") suppressPackageStartupMessages(library(refund))

read_table <- function(name) matrix(readBin(name, "numeric", file.size(name) / 8), nrow = rows)
names <- setdiff(list.files(), "predicted")
data <- lapply(setNames(names, names), function(name) drop(read_table(name)))
train <- data$train == 1
part <- function(data, kept) lapply(data, function(x) if (is.matrix(x)) x[kept, ] else x[kept])
along <- function(points) matrix(points, rows, length(points), byrow = TRUE)
even <- function(count) seq(0, 1, length.out = count)
trapezoid <- function(count) c(0.5, rep(1, count - 2), 0.5) / (count - 1)

resampled <- function(X) {
  t(apply(X, 1, function(x) approx(which(!is.na(x)), x[!is.na(x)], n = ncol(X))$y))
}

# Each gives the term as mgcv writes it, and the data with what that needs.
prepared <- function(data) {
  X <- data$X
  if (term == "stretch") X <- resampled(X)
  if (term == "fpca") {
    sink(nullfile())
    X <- fpca.sc(X[train, ], Y.pred = X, argvals = even(ncol(X)))$Yhat
    sink()
  }
  if (term == "image") {
    width <- ncol(X) / height
    data$down <- along(rep(even(height), each = width))
    data$across <- along(rep(even(width), height))
    data$weighted <- X * along(as.vector(outer(trapezoid(width), trapezoid(height))))
    return(list(sprintf("te(down, across, by = weighted, k = pmin(k, c(%d, %d)))", height, width), data))
  }
  if (term == "pair") return(list("te(a, b, k = k)", data))
  data$t <- along(even(ncol(X)))
  data$weights <- along(trapezoid(ncol(X)))
  data$weighted <- X * data$weights
  if (term == "varying") data$z <- matrix(data$z, rows, ncol(X))
  list(switch(term,
    af = "te(t, X, by = weights, k = k)",
    varying = "te(t, z, by = weighted, k = k)",
    "s(t, by = weighted, bs = 'ps', k = k)"
  ), data)
}

fit <- function() {
  found <- prepared(data)
  formula <- reformulate(c(found[[1]], intersect("Z", names)), "y")
  model <- gam(formula, family = family, data = part(found[[2]], train), method = "REML")
  summary(model)
  list(model, found[[2]])
}

# The first fit loads packages, so a tiny one goes before the one that is timed.
tiny <- data.frame(y = rnorm(60), a = runif(60), b = runif(60))
invisible(summary(gam(y ~ te(a, b), data = tiny, method = "REML")))
seconds <- system.time(found <- fit())[["elapsed"]]
if (seconds < 0.7) seconds <- min(seconds, system.time(fit())[["elapsed"]])
writeBin(as.vector(predict(found[[1]], part(found[[2]], !train), type = "response")), "predicted")
cat(seconds)
