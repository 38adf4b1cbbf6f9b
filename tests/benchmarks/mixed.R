# Fits one mixed model: Rscript mixed.R data.csv formula family.
# Prints the seconds taken, each scalar's standard error, and each standard deviation.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
model <- as.formula(arguments[2])
seconds <- system.time(
  fit <- if (arguments[3] == "gaussian") lmer(model, data) else glmer(model, data, arguments[3])
)[["elapsed"]]
sds <- as.data.frame(VarCorr(fit))
cat(seconds, "\n", sqrt(diag(as.matrix(vcov(fit))))[-1], "\n", sds$sdcor[sds$grp != "Residual"], "\n")
