# Times the R peers through their public functions. Called by benchmarks/speed.py as
#   Rscript peers.R TASK DATA.csv OUTPUT.csv SEED [WARMUP DRAWS]
# The last line printed is the seconds that the peer took.
args <- commandArgs(trailingOnly = TRUE)
task <- args[1]
data <- read.csv(args[2], stringsAsFactors = TRUE)
set.seed(as.integer(args[4]))
warmup <- as.integer(args[5])
draws <- as.integer(args[6])
types <- rep(c("o", "n"), each = 4)
library(if (task %in% c("gibbs", "enumerate")) "BayesVarSel" else "effectFusion",
        character.only = TRUE, quietly = TRUE)

four_chains <- function(family) {
  do.call(rbind, lapply(1:4, function(chain) {
    effectFusion(data$y, data[-1], types, "SpikeSlab", family = family, modelSelection = NULL,
                 mcmc = list(M = draws, burnin = warmup, startsel = warmup / 5))$fit$beta
  }))
}

seconds <- system.time(result <- switch(
  task,
  gaussian = four_chains("gaussian"),
  binomial = four_chains("binomial"),
  mixture = effectFusion(data$y, data[-1], rep("n", 4), "FinMix")$fit$beta,
  default = print(effectFusion(data$y, data[-1], types, "SpikeSlab")),
  gibbs = GibbsBvsF(y ~ ., data, n.iter = draws, n.burnin = warmup, time.test = FALSE),
  enumerate = Bvs(y ~ ., data[1:19], time.test = FALSE)
))[["elapsed"]]
if (is.matrix(result)) write.csv(result[, -1], args[3], row.names = FALSE)
cat("\n", seconds, "\n")
