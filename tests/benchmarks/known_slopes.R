# For known_slopes.py: mgcv's slope and its standard errors, for each column of responses.
suppressPackageStartupMessages(library(mgcv))
X <- as.matrix(read.table("X"))
t <- seq(0, 1, length.out = ncol(X))
weights <- c(0.5, rep(1, length(t) - 2), 0.5) / (length(t) - 1)
size <- min(35, length(t), nrow(X) %/% 2)
spline <- smoothCon(s(t, bs = "ps", k = size), data.frame(t = t))[[1]]
features <- scale(X %*% (weights * spline$X), scale = FALSE)
unit <- sd(features)
features <- features / unit

fitted <- lapply(read.table("Y"), function(y) {
  fit <- gam(y ~ features, paraPen = list(features = spline$S), method = "REML")
  variances <- rowSums(spline$X %*% vcov(fit)[-1, -1] * spline$X)
  rbind(drop(spline$X %*% coef(fit)[-1]), sqrt(variances)) / unit
})
write.table(do.call(rbind, fitted), "found", row.names = FALSE, col.names = FALSE)
